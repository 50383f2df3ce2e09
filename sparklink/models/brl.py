"""Beta record linkage (Sadinle 2017, as set out in section 2.1 of fabl's paper)."""

from sparklink.models.base import Links, Needs
from sparklink.models.fabl import BetaLinkage


class Brl(BetaLinkage):
    """fabl's likelihood under the beta prior on bipartite matchings: every draw is one-to-one."""

    one_to_one = True

    def needs(self, links: Links) -> Needs:
        self._refuse(links, "one-to-one")
        return Needs(exclusive=True)
