"""What the equations of unit vectors and rotations imply."""
