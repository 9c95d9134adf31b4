"""Loss against time: whether the steps that AdaSOAP saves are worth what each one costs."""
