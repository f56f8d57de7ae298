"""S3 as the store, and Lambda functions and EC2 instances as workers. Here is what both ends share."""
