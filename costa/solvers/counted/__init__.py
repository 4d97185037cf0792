"""The restorer for photon-limited data: rounds of Richardson–Lucy, with a network between them."""
