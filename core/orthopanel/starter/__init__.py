"""What `init` proposes, and the example it copies out."""
