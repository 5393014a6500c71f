# The posterior of stochastic volatility by stochvol, with priors that its fast sampler takes.
question <- jsonlite::fromJSON(file("stdin"))
set.seed(1)
priors <- stochvol::specify_priors(
  mu = stochvol::sv_normal(0, sqrt(10)),
  phi = stochvol::sv_beta(20, 1.5),
  sigma2 = stochvol::sv_gamma(0.5, 0.5)
)
spent <- system.time(
  fit <- stochvol::svsample(question$y, draws = question$draws, priorspec = priors, quiet = TRUE)
)
draws <- as.matrix(stochvol::para(fit))[, c("mu", "phi", "sigma")]
ess <- coda::effectiveSize(draws)
parameters <- lapply(setNames(nm = colnames(draws)), function(name) {
  list(mean = mean(draws[, name]), ess = ess[[name]], mcse = sd(draws[, name]) / sqrt(ess[[name]]))
})
answer <- list(seconds = sum(spent[c("user.self", "sys.self")]), parameters = parameters)
cat(jsonlite::toJSON(answer, auto_unbox = TRUE, digits = NA))
