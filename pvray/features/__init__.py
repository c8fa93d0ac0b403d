"""From a plant's tables to the arrays that models take."""
