"""SOAP with AdaAdam's step size."""
