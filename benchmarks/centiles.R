# Called by centiles.py: each row's log density under gamlss's BCT fitted to the other folds.
suppressPackageStartupMessages(library(gamlss))
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1])
rows$density <- rows$seconds <- NA
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])

for (fold in unique(rows$fold)) {
  held <- rows$fold == fold
  train <- rows[!held, c("x", "y")]
  # The power of age is chosen as gamlss's authors advise. That search is left out of the time.
  powers <- c(0.25, 0.5, 0.75, 1)
  scores <- sapply(powers, function(power) {
    train$u <- train$x^power
    GAIC(gamlss(log(y) ~ pb(u), ~ pb(u), data = train, trace = FALSE), k = 4)
  })
  train$u <- train$x^powers[which.min(scores)]
  start <- cpu()
  fit <- gamlss(y ~ pb(u), ~ pb(u), ~ pb(u), ~ pb(u),
                family = BCTo, data = train, n.cyc = 50, trace = FALSE)
  rows$seconds[held] <- cpu() - start
  new <- data.frame(u = rows$x[held]^powers[which.min(scores)])
  at <- predictAll(fit, newdata = new, data = train)
  rows$density[held] <- dBCTo(rows$y[held], at$mu, at$sigma, at$nu, at$tau, log = TRUE)
}
write.csv(rows, files[2], row.names = FALSE)
cat("gamlss", format(packageVersion("gamlss")), "\n")
