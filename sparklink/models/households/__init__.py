"""Households as evidence: people who are matched together are likelier than the same people matched one by one.

A *party* is all the links between one household of A and one of B. A matching is a set of parties that share no record,
so a household may split, merge, lose members and gain them. Its posterior is proportional to the product of

    W(party) = g(k, a, b) · exp(Σ personal weights + the mean of the shared weights)

over its parties, for k links between households of a and b people. A link's weight log(m ÷ u) is cut in two: the part
from fields that housemates share, such as an address, counts once for a party; the rest counts for each person.

g, the prior odds of such a party, is learnt by EM (`prior`), and so is the m of people who stay together (`fit`). If
households mean nothing, g falls to 0 for k > 1 and the links are as they were.

The posterior comes from belief propagation with whole households as its nodes (`beliefs`). What a pair of households is
told leaves out all that it said itself, so no evidence echoes. It is exact where candidate pairs of households form no
cycle.
"""
