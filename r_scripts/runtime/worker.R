# What Python's worker process calls. Each returns with_notes()'s list.

serve_start <- function() {
  with_notes({
    prepare_session()
    packages <- c("lme4", "lmerTest", "Matrix", "pbkrtest")
    version <- function(package) {
      if (nzchar(system.file(package = package))) packageDescription(package)$Version else "not installed"
    }
    lapply(setNames(packages, packages), version)
  })
}

serve_fit <- function(specification) {
  model <- new_model(specification)
  c(with_notes(fit_model(model), model$glossary), model = model)
}

serve_method <- function(method, arguments, model, ...) {
  with_notes(ask(model, method, c(list(...), arguments)), model$glossary)
}

serve_dataset <- function(name, package) {
  with_notes({
    shelf <- new.env()
    suppressWarnings(data(list = name, package = package, envir = shelf))
    if (!is.data.frame(shelf[[name]])) refuse("package '", package, "' has no data frame called '", name, "'")
    describe <- function(name, x) {
      if (!is.null(dim(x))) refuse("column '", name, "' is a matrix")
      kind <- if (is.factor(x)) class(x)[1] else if (is.numeric(x) || is.logical(x)) typeof(x) else "character"
      list(name = name, kind = kind, levels = enc2utf8(as.character(levels(x))),
           values = if (kind == "character") enc2utf8(as.character(x)) else as.numeric(x))
    }
    unname(Map(describe, names(shelf[[name]]), shelf[[name]]))
  })
}
