"""What is stored, and the forecaster loaded from it."""
