# Called by refit.py: times lmer and lme on each data set in a CSV file.
suppressPackageStartupMessages({
  library(lme4)
  library(nlme)
})
files <- commandArgs(trailingOnly = TRUE)
sets <- split(read.csv(files[1]), ~dataset)

plain <- function(data) suppressMessages(lmer(y ~ x1 + x2 + (1 | id), data, REML = FALSE))
power <- function(data) {
  try(lme(y ~ x1 + x2, data, ~ 1 | id, weights = varPower(form = ~ fitted(.))), silent = TRUE)
}
seconds <- function(fit, data, times) {
  used <- system.time(for (i in seq_len(times)) fit(data), gcFirst = FALSE)
  (used[["user.self"]] + used[["sys.self"]]) / times
}

invisible(list(plain(sets[[1]]), power(sets[[1]]))) # the first calls load code
rows <- lapply(sets, function(data) {
  data.frame(
    loglik = c(logLik(plain(data))),
    lmer = seconds(plain, data, 5),
    nlme = seconds(power, data, 1)
  )
})
write.csv(do.call(rbind, rows), files[2], row.names = FALSE)
cat("R", format(getRversion()), "lme4", format(packageVersion("lme4")),
    "nlme", format(packageVersion("nlme")), "\n")
