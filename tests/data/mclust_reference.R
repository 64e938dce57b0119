# Writes mclust_reference.json: what mclust's M-steps, parameter counts and criteria give on small made-up
# data. Run it from this folder with `Rscript mclust_reference.R`; it needs mclust and jsonlite.
suppressMessages(library(mclust))
set.seed(2024)
control <- emControl(tol = c(1e-12, 1e-14), itmax = c(2000, 20000))
multivariate <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")

make_case <- function(n, d, G, volumes) {
  group <- rep_len(seq_len(G), n)
  x <- matrix(0, n, d)
  for (g in seq_len(G)) {
    size <- sum(group == g)
    mixing <- matrix(rnorm(d * d), d) / sqrt(d) + diag(d)
    x[group == g, ] <- volumes[g] * matrix(rnorm(size * d), size) %*% mixing + rep(rnorm(d, sd = 2), each = size)
  }
  x <- round(x, 3)
  z <- matrix(rexp(n * G), n) / 200 + unmap(group) * rep(seq_len(G), each = n)
  z <- round(z / rowSums(z), 4)
  z[, G] <- 1 - rowSums(z[, -G, drop = FALSE])
  z <- pmax(z, 0)
  z <- z / rowSums(z)
  data <- if (d == 1) x[, 1] else x

  fits <- list()
  for (name in if (d == 1) c("E", "V") else multivariate) {
    p <- mstep(data = data, modelName = name, z = z, control = control)$parameters
    sigma <- if (d == 1) array(p$variance$sigmasq, c(1, 1, G)) else p$variance$sigma
    e <- estep(data = data, modelName = name, parameters = p)
    criterion <- bic(name, e$loglik, n, d, G)
    fits[[name]] <- list(
      weights = p$pro, means = t(matrix(p$mean, d)), covariances = aperm(sigma, c(3, 1, 2)),
      log_likelihood = e$loglik, bic = criterion,
      icl = icl(structure(list(bic = criterion, z = e$z, n = n), class = "Mclust"))
    )
  }
  list(x = x, z = z, fits = fits)
}

counts <- rbind(
  expand.grid(model = multivariate, d = c(2, 3, 10), G = c(1, 2, 9), stringsAsFactors = FALSE),
  expand.grid(model = c("E", "V"), d = 1, G = c(1, 2, 9), stringsAsFactors = FALSE)
)
counts$n_parameters <- mapply(nMclustParams, counts$model, counts$d, counts$G)

reference <- list(
  mclust = as.character(packageVersion("mclust")),
  cases = list(
    make_case(40, 1, 3, c(1, 2, 0.5)), make_case(45, 2, 3, c(1, 1, 1)), make_case(60, 3, 2, c(0.5, 2)),
    make_case(80, 5, 4, c(1, 0.4, 2, 1))
  ),
  counts = counts
)
jsonlite::write_json(reference, "mclust_reference.json", digits = NA, auto_unbox = TRUE, dataframe = "values")
