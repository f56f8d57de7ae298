"""What runs on Lambda and EC2."""
