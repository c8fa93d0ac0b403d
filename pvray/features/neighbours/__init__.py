"""What other plants' meters say about the sky around a plant."""
