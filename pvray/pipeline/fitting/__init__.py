"""What trials and training workers share."""
