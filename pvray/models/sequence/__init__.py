"""Networks that read the recent past as a sequence."""
