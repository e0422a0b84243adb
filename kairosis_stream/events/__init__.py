"""What happens to a question, and how it is written in JSON."""
