# Maximum likelihood with standard errors, by TMB. The compiled models are kept in `folder`.
question <- jsonlite::fromJSON(file("stdin"))
dir.create(question$folder, showWarnings = FALSE, recursive = TRUE)
stem <- file.path(question$folder, paste0("tmb_", substr(tools::md5sum(question$source), 1, 12)))
if (!file.exists(TMB::dynlib(stem))) {
  file.copy(question$source, paste0(stem, ".cpp"))
  # In a process of its own, since the compiler's chatter would spoil the answer.
  command <- sprintf("TMB::compile('%s.cpp', '-O2')", stem)
  system2(file.path(R.home("bin"), "Rscript"), c("-e", shQuote(command)), stdout = FALSE)
}
dyn.load(TMB::dynlib(stem))

fit <- function() {
  objective <- TMB::MakeADFun(
    question$data, question$start,
    random = question$random, DLL = basename(stem), silent = TRUE
  )
  peak <- nlminb(objective$par, objective$fn, objective$gr)
  report <- TMB::sdreport(objective)
  list(
    log_likelihood = -peak$objective,
    estimate = as.list(report$value),
    se = as.list(setNames(report$sd, names(report$value)))
  )
}

answer <- fit()
seconds <- replicate(question$repeats, sum(system.time(fit())[c("user.self", "sys.self")]))
cat(jsonlite::toJSON(c(answer, seconds = min(seconds)), auto_unbox = TRUE, digits = NA))
