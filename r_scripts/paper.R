# The calls of section 4.4 of the paper, as printed there.
#
# y is the outcome, I the intervention, T the therapist, B the batch and C the
# centre. When a formula is one of these up to the names of its columns, the
# columns take the paper's names and the call below is the one that runs.

paper_models <- alist(
  # Completely randomised factorial design
  aov1 = aov(y~I+Error(T+I:T), contrasts=list(I=contr.sum), data=CrossedDataset1),
  reg1 = lmer(y~I+(1|T)+(1|I:T), contrasts=list(I=contr.sum), data=CrossedDataset1),

  # Randomised block factorial design
  aov2 = aov(y~I+Error(I*T*B), contrasts=list(I=contr.sum), data=CrossedDataset2),
  reg2 = lmer(y~I+(1|T)+(1|B)+(1|T:B)+(1|I:T)+(1|I:B)+(1|I:T:B), contrasts=list(I=contr.sum),
              data=CrossedDataset2),

  # Multicentre randomised block factorial design. R warns that this Error()
  # model is singular, because therapists are nested in centres.
  aov3 = aov(y~I+Error(B+I+C+T+I:B+C:B+T:B+I:C+I:T+I:C:B+I:T:B), contrasts=list(I=contr.sum),
             data=CrossedDataset3),
  reg3 = lmer(y~I+(1|T)+(1|B)+(1|T:B)+(1|C)+(1|C:B)+(1|I:T)+(1|I:B)+(1|I:T:B)+(1|I:C)+
              (1|I:C:B), contrasts=list(I=contr.sum), data=CrossedDataset3)
)

# What the paper then asks of each fit. Its ls_means call has which = "I" and
# pairwise = TRUE, and leaves level and ddf at 0.95 and "Satterthwaite". Its
# ranova call leaves reduce.terms at TRUE.
paper_outputs <- alist(
  summary      = summary(fit),
  coefficients = coefficients(fit),
  means        = model.tables(fit, "means"),
  ls_means     = ls_means(fit, which = term, pairwise = pairwise, level = level, ddf = ddf),
  ranova       = ranova(fit, reduce.terms = reduce_terms)
)

# Not in the paper. lmer's default optimiser can stop short of the optimum, so
# optimiser = "tight" adds this control argument to the call.
tight_control <- quote(
  lmerControl(optimizer = restarted_bobyqa, optCtrl = list(rhobeg = 0.2, rhoend = 1e-9, maxfun = 1e5))
)

# lme4's "bobyqa", started again if it has stopped at a false boundary. The
# criterion is flat in a standard deviation at zero whichever way it goes next,
# so bobyqa can stop there although a small positive value would be better.
restarted_bobyqa <- function(par, fn, lower, upper, control, ...) {
  fit <- minqa::bobyqa(par, fn, lower, upper, control)
  # theta holds Cholesky factors column by column, each led by its bounded diagonal element.
  column <- cumsum(lower == 0)
  control$rhobeg <- 0.005
  for (i in rep(which(lower == 0), 2)) {
    for (sign in c(1, -1)) {
      if (fit$par[i] > 0.005) next
      nearby <- replace(ifelse(column == column[i], sign, 1) * fit$par, i, 0.01)
      if (fn(nearby) < fit$fval - 1e-9) {
        message("bobyqa stopped at a false boundary, and was started again")
        fit <- minqa::bobyqa(nearby, fn, lower, upper, control)
      }
    }
  }
  list(par = fit$par, fval = fn(fit$par), feval = fit$feval, conv = fit$ierr, message = fit$msg)
}
