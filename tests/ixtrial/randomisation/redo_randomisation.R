# A list, a ledger's allocations and its digests, made again from docs/formats.md alone.
# Arguments: a file that holds the seed, the ledger's entries as CSV, and the folder to write to.
# The design is that of tests/stored/ledger-1/longer.record.json.
arguments <- commandArgs(trailingOnly = TRUE)
key <- readBin(arguments[1], "raw", 1000)
entries <- read.csv(arguments[2], colClasses = "character", encoding = "UTF-8", na.strings = character())

teams <- list(North = c("N1", "N2", "N3"), South = c("S1", "\u015a2"))
treated_arms <- c("CBT", "Group")
ratio <- 1.5
caseload <- function(therapist, batch) {
  if (therapist == "N1") c(4, 6, 6)[batch] else if (therapist == "N2" && batch > 1) 0 else 2
}

keyed <- function(text) digest::hmac(key, charToRaw(enc2utf8(text)), "sha256")
modulo <- function(hex, divisor) {
  Reduce(function(rest, digit) (16 * rest + digit) %% divisor, strtoi(strsplit(hex, "")[[1]], 16L), 0)
}

block_rows <- function(centre, batch) {
  rows <- do.call(rbind, lapply(teams[[centre]], function(therapist) {
    arms <- rep(treated_arms, each = caseload(therapist, batch) / length(treated_arms))
    data.frame(intervention = arms, therapist = rep(therapist, length(arms)), holder = rep(therapist, length(arms)))
  }))
  t <- nrow(rows)
  u <- max(floor(ratio * t / length(treated_arms) + 1 / 2), 1)
  holder <- rows$therapist[floor((2 * seq_len(u) - 1) * t / (2 * u)) + 1]
  rbind(rows, data.frame(intervention = "Wait", therapist = "", holder = holder))
}

listing <- NULL
made <- entries[c("row", "intervention", "therapist", "digest")]
made[] <- NA
for (centre in seq_along(teams)) {
  for (batch in 1:3) {
    rows <- block_rows(centre, batch)
    queue <- order(vapply(paste(centre, batch, seq_len(nrow(rows)), sep = ":"), keyed, ""), method = "radix")
    listing <- rbind(listing, cbind(centre = names(teams)[centre], batch, position = seq_along(queue), rows[queue, 1:2]))
    own <- which(entries$centre == names(teams)[centre] & entries$batch == batch)
    for (n in seq_along(own)) {
      away <- strsplit(entries$unavailable[own[n]], '"')[[1]]
      first <- which(!rows$holder[queue] %in% away)[1]
      made[own[n], 1:3] <- c(queue[first], unlist(rows[queue[first], 1:2]))
      passed <- queue[seq_len(first - 1)]
      queue <- queue[-seq_len(first)]
      for (row in passed) {
        queue <- append(queue, row, modulo(keyed(paste(centre, batch, n, row, sep = ":")), length(queue) + 1))
      }
    }
  }
}

previous <- ""
for (at in seq_len(nrow(entries))) {
  given <- entries[at, c("time", "list", "patient", "centre", "batch", "unavailable")]
  texts <- c(previous, unlist(given), unlist(made[at, 1:3]))
  previous <- made$digest[at] <- keyed(paste0(nchar(texts, "bytes"), ":", texts, ",", collapse = ""))
}

save_table <- function(table, name) {
  lines <- c(paste(names(table), collapse = ","), do.call(paste, c(table, sep = ",")))
  writeLines(enc2utf8(lines), file.path(arguments[3], name), useBytes = TRUE)
}
save_table(listing, "list.csv")
save_table(made, "entries.csv")
