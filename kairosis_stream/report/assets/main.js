// The address names the open question, as #question=ID, so that a link can point at one.

function linkedQuestion() {
  const id = new URLSearchParams(location.hash.slice(1)).get("question");
  return report.questions.find((question) => question.id === id);
}

function followLink() {
  const question = linkedQuestion();
  if (question) openQuestion(question, true);
}

if (report.questions.length) {
  startTable();
  startQuestion();
  addEventListener("hashchange", followLink);
  openQuestion(linkedQuestion() ?? report.questions[0], Boolean(linkedQuestion()));
}
