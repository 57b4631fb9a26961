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
# optimiser = "tight" adds this control argument to the call. search.R has the optimiser.
tight_control <- quote(lmerControl(optimizer = tight_optimiser))
