"""AdaptiveDMNL: a DMNL bandit that needs no scaled features and no bound on the weights.

It keeps a Gaussian approximation to the posterior of w = [b, θ, λ], in the model

    uᵢ(S) = b + θ·(xᵢ - x̄) + λ·(g(S) - ḡ)        p(i | S) = exp(uᵢ) / (v₀ + Σⱼ exp(uⱼ))

where x̄ and ḡ are running means. Four files hold the method, and are best read in this order:

    prior       the prior on w, which scales with the data
    update      one damped Newton step on w after each choice
    posterior   a round's utilities with their uncertainty
    agent       the rule for offers

`estimator` has the settings and public methods, and `state` the arrays. `centring` and `outliers`
keep the running means and variances. The other files are optional parts of the model, and tools:

    item_effects    a quality for each item id
    user_effects    a deviation from w for each user id
    extra_weights   weights for positions, and for user features with their `user_moments`
    spreads         the learned prior variances of the effects
    summary         estimates with standard errors, for people to read
    resizing        a state under another K, memory or number of ids
"""
