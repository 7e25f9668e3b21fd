"""Rules that turn utilities into an assortment.

Under DMNL, a set S of at most K items earns the expected reward

    R(S) = Σ rᵢ·vᵢ / (v₀·exp(-λ·g(S)) + Σ vᵢ),    where vᵢ = exp(uᵢ) and the sums are over S.

Without revenues every rᵢ is 1. `demand` picks a rule for the environment's optimum, and `lists`
picks one for an agent's offer:

    rule                   exact for                                    cost
    `leaders`              λ·g that never falls with one more category  O(N·K)
    `dynamic_programming`  any λ·g of the number of categories          O(N·K²)
    `exhaustive`           anything                                     every set
    `greedy`               (an approximation; see Theorem 1)            N·K evaluations
    `local_search`         (a better one, for named terms and caps)     2·N·K evaluations

`exact` extends the first two to revenues. An assortment is `[K]` item indices, padded with -1.
"""
