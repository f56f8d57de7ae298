"""What runs on Lambda, on EC2 and on outside workers."""
