"""What the cells mean: headers, stamps, numbers and units."""
