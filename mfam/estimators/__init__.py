"""From families to a fit."""
