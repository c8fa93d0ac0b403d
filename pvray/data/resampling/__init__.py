"""Power and weather on a plant's regular grid."""
