"""The step-size rules: pure functions of scalars, which never see a model or a variable."""
