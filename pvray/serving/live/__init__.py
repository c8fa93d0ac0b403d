"""The unattended service: reading the feeds, issuing on schedule, the outbox, retraining, and the status."""
