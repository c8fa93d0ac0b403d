"""What a plant's history tells of its size, position and orientation."""
