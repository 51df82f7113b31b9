export const account = { login: null };

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function ask(path, method = "GET", body = undefined) {
  const response = await fetch(`api/v1/${path}`, {
    method,
    headers: { "Content-Type": "application/json", "X-CSRF-Token": account.login?.csrf_token ?? "" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(10000),
  });
  const answer = await response.json();
  if (!response.ok) throw new ApiError(response.status, answer.error);
  return answer;
}
