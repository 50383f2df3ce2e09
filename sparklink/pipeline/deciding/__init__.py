"""From candidates to links and entities. The arithmetic is in `sparklink.decide`; this moves the pairs."""
