# Writes mixed_models.json: lme4's and sandwich's fits to simulated data and to ChickWeight.
# Run in this folder: Rscript mixed_models.R
suppressMessages(library(lme4))
tight <- lmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5),
  check.conv.singular = "ignore", calc.derivs = FALSE
)

# The fixed effects are always 1 + t + t^2; `effects` counts the random ones among them.
fit_case <- function(data, effects) {
  random <- c("1", "t", "t + I(t^2)")[effects]
  formula <- paste0("y ~ t + I(t^2) + (", random, " | id)")
  # From its default start alone, lmer can stop on the boundary short of the maximum.
  unit <- diag(effects)[lower.tri(diag(effects), diag = TRUE)]
  fits <- lapply(c(1, 0.3, 3, 10), function(size) {
    lmer(formula, data, REML = FALSE, control = tight, start = size * unit)
  })
  fit <- fits[[which.max(sapply(fits, logLik))]]
  list(
    call = paste0("lmer(", formula, ", REML = FALSE)"), data = as.list(data),
    loglik = as.numeric(logLik(fit)), beta = unname(fixef(fit)), sigma = sigma(fit),
    random_cov = matrix(VarCorr(fit)$id, effects), singular = isSingular(fit),
    effects = unname(as.matrix(ranef(fit)$id))
  )
}

simulated <- function(seed, root, subjects = 20) {
  set.seed(seed)
  id <- rep(seq_len(subjects), c(9, sample(1:9, subjects - 1, replace = TRUE)))
  t <- round(runif(length(id), 0, 2), 2)
  b <- matrix(rnorm(subjects * 3), subjects) %*% root
  y <- 1 + t + rowSums(cbind(1, t, t^2) * b[id, ]) + rnorm(length(id), sd = 0.5)
  data.frame(id, t, y = round(y, 3))
}

chicks <- with(ChickWeight, data.frame(id = as.integer(as.character(Chick)), t = Time, y = weight))
cases <- list(
  "intercept" = fit_case(simulated(1, diag(c(1, 0, 0))), 1),
  "intercept, zero" = fit_case(simulated(2, diag(0, 3)), 1),
  "slope" = fit_case(simulated(1, diag(c(1, 0.7, 0))), 2),
  "slope, rank one" = fit_case(simulated(2, rbind(c(1, -0.8, 0), 0, 0)), 2),
  "slope, zero" = fit_case(simulated(2, diag(0, 3)), 2),
  "three effects" = fit_case(simulated(1, diag(c(2, 2, 1))), 3),
  "three effects, singular" = fit_case(simulated(2, diag(c(1, 0.5, 0))), 3),
  "two subjects" = fit_case(simulated(4, diag(c(1, 1, 0)), subjects = 2), 2),
  "chicks, slope" = fit_case(chicks, 2)
)

independent <- simulated(5, diag(c(0, 1, 0)))
ols <- lm(y ~ t + I(t^2), independent)
packages <- c("base", "lme4", "sandwich")
jsonlite::write_json(
  list(
    versions = sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE),
    lme4 = cases,
    sandwich = list(
      call = "vcovHC(lm(y ~ t + I(t^2)))", data = as.list(independent),
      se = unname(sqrt(diag(sandwich::vcovHC(ols))))
    )
  ),
  "mixed_models.json", digits = 12, auto_unbox = TRUE
)
