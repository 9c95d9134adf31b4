"""What only an accelerator can show, in one short run that needs nothing but Keras and NumPy."""
