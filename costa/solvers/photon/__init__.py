"""The restorer for photon-limited planes and volumes: Richardson–Lucy, unrolled and trained end to end."""
