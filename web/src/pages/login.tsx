import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { ended, logIn } from '../api/session.js';
import { useStore } from '../lib/store.js';
import { reloadAll } from '../lib/use-resource.js';
import { Form, Input, type Values } from '../ui/form.js';
import { Notice } from '../ui/states.js';

export function Login() {
  const [usesToken, setUsesToken] = useState(false);
  const page = useRef<HTMLElement>(null);
  useLayoutEffect(() => {
    const { title } = document;
    document.title = 'Log in · Galgo';
    return () => {
      document.title = title;
      reloadAll();
    };
  }, []);
  useEffect(() => {
    if (!page.current?.querySelector('input:focus')) page.current?.querySelector('input')?.focus();
  }, [usesToken]);
  const submit = (values: Values) =>
    logIn(
      usesToken
        ? { token: values('token').trim() }
        : { username: values('username'), password: values('password') },
    );
  return (
    <main class="login" ref={page}>
      <div class="card">
        <img src="icon.svg" alt="" width="44" height="44" />
        <h1>Log in to Galgo</h1>
        {useStore(ended) && <Notice tone="warn">Your login has ended, or the broker has restarted.</Notice>}
        <Form key={usesToken} submit="Log in" onSubmit={submit}>
          {usesToken ? (
            <Input label="Personal access token" name="token" type="password" required />
          ) : (
            <>
              <Input
                label="Username"
                name="username"
                autocomplete="username"
                autocapitalize="none"
                required
              />
              <Input
                label="Password"
                name="password"
                type="password"
                autocomplete="current-password"
                required
              />
            </>
          )}
        </Form>
        <button type="button" class="link" onClick={() => setUsesToken(!usesToken)}>
          {usesToken ? 'Use a password' : 'Use an access token'}
        </button>
      </div>
      <small>
        First time? The user is <code>iggy</code>. Unless you chose a password, it is in the file{' '}
        <code>root-password</code> in the data directory.
      </small>
    </main>
  );
}
