# Wrote the files in this folder, with R 4.2.2.
units <- data.frame(
  id = c("007", "7", "12"),
  name = c("Zo\u00eb \"Z\" Lee", "Ann, Jr", NA),
  treated = c(TRUE, FALSE, NA),
  children = c(2L, NA, 0L),
  income = c(1200.5, NA, -0.25),
  school = factor(c("high", "low", NA), c("low", "middle", "high"), ordered = TRUE),
  region = factor(c(10, 9, 10)),
  visit = as.Date(c("2021-03-04", NA, "1969-12-31")),
  clock = as.POSIXct(c("2021-03-04 10:30:00", NA, "2021-03-05 00:00:00"), tz = "UTC")
)
write.table(units, "table.txt")
write.table(units, "table_commas.txt", dec = ",")
write.table(units[-2], "table_bare.tsv", sep = "\t", quote = FALSE)
attr(units$income, "label") <- "Income, in pesos"
units$arm <- structure(c(1, 2, 2), labels = c(Control = 1, Treatment = 2),
                       class = c("haven_labelled", "vctrs_vctr", "double"))
units$long <- structure(c(5e-324, 1e-323, -0), class = "integer64")
saveRDS(units, "units.rds")
saveRDS(data.frame(x = 1:2, row.names = c("ann", "bob")), "row_names.rds")
saveRDS(list(1, "a"), "list.rds")

A <- rbind(c(0, 1, 1, 0), c(1, 0, 0, 0), c(0, 0, 0, 0), c(0, 0, 1, 0))
write.csv(A, "matrix.csv")
write.table(A, "matrix.txt")
saveRDS(A, "matrix.rds")
dimnames(A) <- list(c(4, 2, 1, 3), c(4, 2, 1, 3))
write.table(A, "matrix_ids.txt")
saveRDS(A, "matrix_ids.rds")
edges <- cbind(c(4, 4, 2, 3), c(2, 1, 4, 1))
write.table(edges, "edges.txt")
saveRDS(edges, "edges.rds")
