# Writes the data sets that come from R. Run from the repository's root: Rscript tests/data/export.R
export <- function(name, package, path) {
  data(list = name, package = package, envir = environment())
  write.csv(as.data.frame(get(name)), path, row.names = FALSE, quote = FALSE, na = "")
  cat(name, "from", package, format(packageVersion(package)), "\n")
}
export("ChickWeight", "datasets", "bayes_srgca/datasets/chickweight.csv")
export("boys", "mice", "bayes_srgca/datasets/dutch_boys.csv")
export("Orthodont", "nlme", "tests/data/orthodont.csv")
export("Soybean", "nlme", "tests/data/soybean.csv")
export("Ovary", "nlme", "tests/data/ovary.csv")
export("BodyWeight", "nlme", "tests/data/bodyweight.csv")
export("dietox", "geepack", "tests/data/dietox.csv")
export("Sitka", "MASS", "tests/data/sitka.csv")
export("Penicillin", "lme4", "tests/data/penicillin.csv")
export("Pastes", "lme4", "tests/data/pastes.csv")
