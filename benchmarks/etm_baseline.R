# The multistate baseline: R's etm on a panel's transitions, with its covariances.
# Usage: Rscript etm_baseline.R TRANSITIONS.csv. Prints the matrix and its errors at month 12, and the time in etm itself.
suppressPackageStartupMessages(library(etm))
moves <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = c(from = "character", to = "character"))
states <- sort(unique(moves$from))
allowed <- matrix(TRUE, length(states), length(states))
diag(allowed) <- FALSE
seconds <- system.time(fit <- etm(moves, states, allowed, "censored", s = 0))[["elapsed"]]
cells <- expand.grid(origin = states, destination = states)
pairs <- paste(cells$origin, cells$destination)
cells$estimate <- sapply(pairs, function(pair) trprob(fit, pair, 12))
cells$se <- sapply(pairs, function(pair) sqrt(trcov(fit, pair, 12)))
cells$seconds <- seconds
write.csv(cells, stdout(), row.names = FALSE)
