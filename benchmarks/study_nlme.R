# Called by study_nlme.py: fits lme with σ a power of the conditional mean to each data set.
library(nlme)
files <- commandArgs(trailingOnly = TRUE)
rows <- lapply(split(read.csv(files[1]), ~dataset), function(data) {
  tryCatch(
    {
      fit <- lme(y ~ x1 + x2, data, ~ 1 | id, weights = varPower(form = ~ fitted(.)))
      c(fixef(fit), sqrt(getVarCov(fit)[1, 1]), sqrt(diag(vcov(fit))), NA)
    },
    error = function(error) rep(NA, 8)
  )
})
write.csv(do.call(rbind, rows), files[2], row.names = FALSE)
