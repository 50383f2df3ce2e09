"""The default model: beta record linkage (Sadinle 2017), with latent classes that are matches or not by construction.

Likelihood. For record j of B and record i of A, with the pattern γ_ij of their levels in the fields f:

    γ_ij | match      ~  ρ(gaps of γ) · Σ_c s_c Π_f Categorical(m_cf)
    γ_ij | non-match  ~  Σ_k r_k Π_f Categorical(u_kf), adjusted to j (`record_specific_u`, `crowding`)

A missing field is left out of the products. ρ says how much commoner that set of missing fields is among matches than
among all pairs (`gaps`).

Constraints (`constraints`). The data cannot say whether movers or relatives are "the same", so the fields' roles do:

    a class of matches       agrees on most distinguishing fields, or has the m that all matches share in them
    a class of non-matches   has the distinguishing fields as strangers have them, whatever its other fields are

Where a file may hold duplicates, the only other non-matches are twins and namesake children, who are like matches but
for one trait, and of whom only the share is learnt. Where two files are each taken to be free of duplicates, a class of
non-matches needs only one trait at chance, so such people are learnt in full from the pairs inside each file.

Priors.

    m_cf ~ Dirichlet, worth `pilot_em.M_PRIOR_WEIGHT` matches and centred on agreement
    u_kf ~ Dirichlet, worth `within.U_PRIOR` pairs and centred near chance
    ρ    ~ Gamma, worth `gaps.PRIOR_MATCHES` matches and centred on the ρ of a smaller set of gaps
    the matches inside a file ~ Exponential(`within.MATCH_COST`), and its twins ~ Exponential(`within.TWIN_COST`)
    Z    ~ the beta prior on matchings (`matching_prior`); or independent pairs, where a record may have several matches

Inference is empirical Bayes. `fit` finds the classes by EM on the pilot. Z, π, s and m are then sampled for each block
with priors centred on that fit (`model`), while u and ρ stay fixed.

    `within`, `across`   the classes of the pairs inside a file, and u across two files
    `match_classes`      m, s, π and ρ, by record-level EM
    `adjustment`         what `gaps` and `crowding` add to each pair's weight in the main comparison

Entities are no part of this model. `decide.partitions` forms them from any model's pairs.
"""
