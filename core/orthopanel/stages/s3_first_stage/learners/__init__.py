"""One fold's fit of one equation."""
