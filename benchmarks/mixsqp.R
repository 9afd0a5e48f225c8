# Prints the seconds per group that mixsqp takes for a Poisson NPMLE and its posterior means.
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
groups <- split(rows$y, rows$g)
# On matrices this small, the default low-rank approximation costs more than it saves.
control <- list(verbose = FALSE, tol.svd = 0)
invisible(loadNamespace("mixsqp"))
elapsed <- system.time(for (y in groups) {
  histogram <- table(y)
  counts <- as.numeric(names(histogram))
  grid <- seq(sqrt(max(min(y), 1e-3)), sqrt(max(y)), length.out = 30)^2
  likelihood <- outer(counts, grid, dpois)
  weights <- mixsqp::mixsqp(likelihood, as.numeric(histogram), control = control)$x
  estimate <- (likelihood %*% (weights * grid)) / (likelihood %*% weights)
})[["elapsed"]]
cat(elapsed / length(groups))
