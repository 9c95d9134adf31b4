"""The Keras classes of AdaAdam and AdaSOAP, and the base class that AdaSGD shares with them."""
