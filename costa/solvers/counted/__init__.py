"""The restorer for counted light: rounds of Richardson–Lucy, with a network between them."""
