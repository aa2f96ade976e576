"""First-stage learners: each fits the reduced forms of one fold."""
