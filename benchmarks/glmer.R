# A Poisson mixed model by lme4: a random effect for each row, each kind, and a spline per number.
# Rscript glmer.R IN.csv OUT.csv writes each row's rate, and prints the seconds that the fit took.
suppressMessages(library(lme4))
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1])
rows$row <- factor(seq_len(nrow(rows)))
formula <- y ~ splines::ns(x, 4) + splines::ns(z, 4) + splines::ns(idle, 4) +
  (1 | kind) + (1 | row) + offset(log(s))
# nAGQ = 0 is lme4's quickest setting.
time <- system.time(model <- suppressMessages(glmer(formula, rows, poisson, nAGQ = 0)))
write.csv(data.frame(rate = fitted(model) / rows$s), files[2], row.names = FALSE)
cat(time[["elapsed"]])
