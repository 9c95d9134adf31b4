"""Maps from gradients to a direction and a move. They know no loss and no step-size rule."""
