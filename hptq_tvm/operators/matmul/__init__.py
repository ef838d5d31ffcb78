"""The product of two activations, and attention, which is two of those round a softmax."""
