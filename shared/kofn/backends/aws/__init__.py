"""S3 as the store; Lambda functions and EC2 instances as workers."""
