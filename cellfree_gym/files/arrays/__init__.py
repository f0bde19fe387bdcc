"""What the arrays of any format mean: gains, angles and positions, of one setup or many."""
