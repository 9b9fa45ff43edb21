# Writes gamlss_families.json: z-scores and quantiles of gamlss's BCCG, BCT and BCPE.
# Run from this folder: Rscript gamlss_families.R
suppressMessages(library(gamlss.dist))

# Large sigma * |nu| puts much of the distribution beyond the Box-Cox range, where gamlss truncates.
table <- data.frame(
  age = 1:8,
  mu = c(3.4, 16, 16, 50, 80, 10, 10, 0.02),
  sigma = c(0.14, 0.08, 0.13, 0.04, 0.3, 0.5, 0.4, 0.2),
  nu = c(0.35, -2, -2.6, 1, 0, 1.5, -1.5, 0.01),
  tau = c(8, 3, 1.4, 2, 20, 5, 1.1, 50)
)
rows <- merge(table, data.frame(prob = c(0.0001, 0.004, 0.03, 0.3, 0.5, 0.55, 0.9, 0.996, 0.9999)))

values <- function(family) {
  names <- c("mu", "sigma", "nu", if (family != "BCCG") "tau")
  each <- function(prefix, x) {
    sapply(seq_along(x), function(i) do.call(paste0(prefix, family), c(x[i], as.list(rows[i, names]))))
  }
  # The measurements are not the quantiles, so the two directions are checked apart.
  y <- signif(each("q", 0.001 + 0.997 * rows$prob), 4)
  list(age = rows$age, prob = rows$prob, quantile = each("q", rows$prob), y = y, z = qnorm(each("p", y)))
}

families <- c("BCCG", "BCT", "BCPE")
source <- paste0("gamlss.dist ", packageVersion("gamlss.dist"), ", ", R.version.string)
result <- c(list(source = source, table = table), setNames(lapply(families, values), families))
jsonlite::write_json(result, "gamlss_families.json", digits = 13, auto_unbox = TRUE, dataframe = "columns")
