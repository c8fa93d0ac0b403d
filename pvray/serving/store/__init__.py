"""What a server keeps: observations, issued forecasts, their scores, and releases."""
