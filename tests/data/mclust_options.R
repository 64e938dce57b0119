# Writes mclust_options.json: mclust's fits with a prior, noise, equal weights and known labels, and its bootstrap.
# Run it from this folder with `Rscript mclust_options.R`; it needs mclust and jsonlite.
suppressMessages(library(mclust))
set.seed(2025)
control <- emControl(tol = c(1e-14, 1e-14), itmax = c(50000, 20000))
with_prior <- c("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "EEV", "VEV", "VVV")

clusters <- function(sizes, d, apart) {
  blocks <- lapply(seq_along(sizes), function(g) {
    mixing <- matrix(rnorm(d * d), d) / sqrt(d) + diag(d)
    matrix(rnorm(sizes[g] * d), sizes[g]) %*% mixing + rep(apart * g * (-1)^(g * seq_len(d)), each = sizes[g])
  })
  list(x = round(do.call(rbind, blocks), 3), group = rep(seq_along(sizes), sizes))
}

described <- function(p, d, G, log_likelihood) {
  sigma <- if (d == 1) array(p$variance$sigmasq, c(1, 1, G)) else p$variance$sigma
  list(weights = I(p$pro), means = t(matrix(p$mean, d)), covariances = aperm(sigma, c(3, 1, 2)), log_likelihood = log_likelihood)
}

prior_case <- function(sizes, d) {
  made <- clusters(sizes, d, 3)
  data <- if (d == 1) made$x[, 1] else made$x
  fits <- list()
  for (name in if (d == 1) c("E", "V") else with_prior) {
    fit <- if (length(sizes) == 1) {
      Mclust(data, G = 1, modelNames = name, prior = priorControl(), verbose = FALSE)
    } else {
      me(data = data, modelName = name, z = unmap(made$group), control = control, prior = priorControl())
    }
    fits[[name]] <- described(fit$parameters, d, length(sizes), fit$loglik)
  }
  list(x = made$x, fits = fits)
}

made <- clusters(c(120, 60, 90), 2, 2.5)
noisy <- rbind(made$x, round(matrix(runif(40, -20, 20), 20), 3))
proportions <- list()
# With equal weights and no noise, mclust 6.0.0 returns weights for VVI that do not sum to 1.
for (name in c("EII", "VEI", "EEE", "VEV", "VVV")) {
  for (noise in c(FALSE, TRUE)) {
    for (equal in unique(c(TRUE, !noise))) {
      x <- if (noise) noisy else made$x
      z <- unmap(c(made$group, rep(4, 20 * noise)))
      settings <- control
      settings$equalPro <- equal
      fit <- me(data = x, modelName = name, z = z, control = settings, Vinv = if (noise) 1 / prod(diff(apply(x, 2, range))))
      count <- nMclustParams(name, 2, 3, noise = noise, equalPro = equal)
      proportions <- c(proportions, list(c(
        list(model = name, noise = noise, equal_weights = equal, n_parameters = count),
        described(fit$parameters, 2, 3, fit$loglik)
      )))
    }
  }
}

flowers <- as.matrix(iris[, 1:4])
partly <- replace(iris$Species, seq_len(150) %% 5 != 1, NA)
semi <- one_each <- list()
for (name in c("VII", "EEI", "EEE", "VEE", "EEV", "VEV", "EVV", "VVV")) {
  fit <- MclustSSC(flowers, partly, modelNames = name, control = control, verbose = FALSE)
  semi[[name]] <- c(described(fit$parameters, 4, 3, fit$loglik), list(bic = fit$bic))
  fit <- MclustDA(flowers, iris$Species, modelType = "EDDA", modelNames = name, control = control, verbose = FALSE)
  one_each[[name]] <- list(posteriors = signif(predict(fit)$z[seq(1, 150, 3), ], 10))
}

two <- clusters(c(70, 90, 80, 100, 60), 2, 2.5)
class <- c("a", "b", "a", "c", "b")[two$group]
analysis <- MclustDA(two$x, class, G = 1:2, modelNames = c("EEE", "VVV"), control = control, verbose = FALSE)

fit <- Mclust(made$x, G = 3, modelNames = "VVV", control = control, verbose = FALSE)
errors <- summary(MclustBootstrap(fit, nboot = 4000, type = "wlbs", verbose = FALSE), what = "se")

reference <- list(
  mclust = as.character(packageVersion("mclust")),
  prior = list(prior_case(c(15, 25), 1), prior_case(c(15, 25), 3), prior_case(c(14, 20, 17), 4), prior_case(12, 2)),
  x = noisy, proportions = proportions, semi_supervised = semi, one_each = one_each,
  mixture_each = list(
    x = two$x, class = class, posteriors = signif(predict(analysis)$z, 8),
    models = lapply(analysis$models, function(each) list(name = each$modelName, size = each$G, log_likelihood = each$loglik))
  ),
  bootstrap = list(
    fit = described(fit$parameters, 2, 3, fit$loglik),
    errors = list(weights = errors$pro, means = t(errors$mean), covariances = aperm(errors$variance, c(3, 1, 2)))
  )
)
jsonlite::write_json(reference, "mclust_options.json", digits = 12, auto_unbox = TRUE)
