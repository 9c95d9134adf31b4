"""For each rule, the part that makes the trials it asks for and hands it their scalars."""
