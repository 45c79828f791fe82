# Writes the R samples, whose numbers are invented.
labels <- list(c("60", "61", "62+"), 2000:2001)
deaths <- matrix(c(1, 2, 3, 4, 5, NA), 3, dimnames = labels)
lives <- matrix(100 * 1:6, 3, dimnames = labels)
scheme <- structure(list(Dxt = deaths, Ext = lives, ages = 60:62, years = 2000:2001,
    type = "initial", series = "male", label = "Scheme"), class = "StMoMoData")
save(scheme, file = "stmomo.rda", compress = "xz")
saveRDS(structure(list(type = "mortality", label = "Land", lambda = 0, year = 2000:2001, age = 60:62,
    rate = list(female = deaths / lives, male = 2 * deaths / lives),
    pop = list(female = lives, male = lives)), class = "demogdata"), "demography.rds")
exposures <- lives
save(deaths, exposures, file = "matrices.rda")
