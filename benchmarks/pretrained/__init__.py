"""Whole pretrained models, as KerasHub ships them, against AdamW at its best rate."""
