"""What every network shares: inputs, scaling, the training loop and the multi-step strategies."""
