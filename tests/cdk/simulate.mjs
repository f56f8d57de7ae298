// Reads a JSON list of simulations for iam-simulate from standard input, and prints the verdict on each.
import { json } from "node:stream/consumers";
import { runSimulation } from "@cloud-copilot/iam-simulate";

const verdicts = [];
for (const simulation of await json(process.stdin)) {
  const outcome = await runSimulation(simulation, {});
  verdicts.push(outcome.overallResult ?? JSON.stringify(outcome.errors));
}
console.log(JSON.stringify(verdicts));
